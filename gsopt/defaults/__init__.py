"""Every choice of algorithm that gsopt makes for its user."""
