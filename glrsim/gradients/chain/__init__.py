"""ChainPaths of chains and event systems, and the derivatives of their measures."""
