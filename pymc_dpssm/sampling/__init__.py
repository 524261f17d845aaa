"""`sample`: whole chains in compiled code."""
