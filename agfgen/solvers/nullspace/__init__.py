"""What a form leaves free, such as the level of a pressure or a rigid motion: found, removed and balanced."""
