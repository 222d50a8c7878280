# Serves `glmnet_peer.py`: for each tolerance on stdin, fits a path and prints its seconds.
suppressMessages(library(glmnet))
arguments <- commandArgs(trailingOnly = TRUE)
folder <- arguments[1]
family <- arguments[2]
intercept <- arguments[3] == "True"
grouped <- arguments[4] == "True"
shape <- as.integer(arguments[5:6])

read <- function(name) {
  path <- file.path(folder, name)
  readBin(path, "double", file.size(path) / 8)
}
X <- if (file.exists(file.path(folder, "indptr"))) {
  Matrix::sparseMatrix(i = read("indices"), p = read("indptr"), x = read("X"), dims = shape, index1 = FALSE)
} else {
  matrix(read("X"), shape[1])
}
y <- drop(matrix(read("y"), shape[1]))
lambda <- read("lams")
weights <- NULL

if (family == "cox") {
  colnames(y) <- c("time", "status")
} else if (family %in% c("gamma", "tweedie")) {
  weights <- y[, 2]
  y <- y[, 1]
  family <- if (family == "gamma") Gamma("log") else statmod::tweedie(1.5, 0)
}
# Otherwise a path ends early, once its deviance has levelled off.
glmnet.control(fdev = 0, devmax = 1, mxitnr = 1000)

cat("ready\n")
input <- file("stdin", "r")
while (length(line <- readLines(input, 1))) {
  tol <- as.numeric(line)
  glmnet.control(epsnr = tol)
  start <- Sys.time()
  fit <- suppressWarnings(glmnet(
    X, y, family, weights,
    lambda = lambda, standardize = FALSE, intercept = intercept, thresh = tol, maxit = 1e8,
    type.multinomial = if (grouped) "grouped" else "ungrouped"
  ))
  seconds <- as.numeric(Sys.time() - start, units = "secs")
  outputs <- if (is.list(fit$beta)) fit$beta else list(fit$beta)
  if (!is.null(weights)) outputs <- list(rbind(fit$beta, fit$a0))
  writeBin(unlist(lapply(outputs, as.vector)), file.path(folder, "answer"))
  cat(seconds, length(fit$lambda), length(outputs), "\n")
}
