"""The control loop: links set prices, and sources set their rates from them."""
