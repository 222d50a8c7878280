"""The normal forms that terms lower to, and the scalar proxes behind them."""
