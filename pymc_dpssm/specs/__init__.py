"""What the user describes: noises, systems and data, each checked once."""
