"""The emulated radio: stand-ins for gr-uhd's blocks, and the device behind them."""
