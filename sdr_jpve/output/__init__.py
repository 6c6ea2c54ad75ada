"""Results for programs and people: writers and readers, the terminal, the live page and plots."""
