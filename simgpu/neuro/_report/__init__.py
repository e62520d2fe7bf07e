"""What was found, as clusters, words, pictures and files. On the host."""
