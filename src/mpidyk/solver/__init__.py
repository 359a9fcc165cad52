"""The state, the methods, the certificate, and the one loop that drives them."""
