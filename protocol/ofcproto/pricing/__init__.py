"""The link's side of the control loop: it runs the law and stamps the price."""
