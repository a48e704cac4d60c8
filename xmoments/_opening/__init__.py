"""Opens files as one Dataset: by the rules of CF, selected, and joined."""
