"""Users' data: all checking, naming and scaling happens here, once."""
