"""How a law behaves near its optimum, in its linearised model and in the simulator."""
