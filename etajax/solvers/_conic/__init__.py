"""The interior-point method for cone programs."""
