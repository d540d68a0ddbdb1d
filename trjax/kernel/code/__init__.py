"""From one problem's graph to LLVM's language, with a problem in each lane of a vector."""
