"""What turns a kernel into machine code, and keeps it. All use of numba's private API is here."""
