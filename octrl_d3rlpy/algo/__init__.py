"""O-CTRL behind d3rlpy's interface: its Config, Algo and Impl, saving and export."""
