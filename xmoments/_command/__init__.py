"""The xmoments command, a thin layer over the public interface."""
