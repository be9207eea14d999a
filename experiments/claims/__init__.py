"""One function for each result of the paper. Each takes a random generator and a Size, and yields Findings."""
