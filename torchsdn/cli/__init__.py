"""The command: from configuration to objects. Private."""
