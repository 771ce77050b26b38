"""Plain methods on dense blocks. They share no stepping code with the engines, and audit them."""
