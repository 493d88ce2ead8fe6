"""The classes and functions that users call. They only hand work to the layers below."""
