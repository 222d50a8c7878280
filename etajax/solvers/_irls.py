from ._base import Solver


class IRLS(Solver):
    def lacks(self, model):
        return "x"
