"""The vector type, elementary functions and compile cache under the kernels."""
