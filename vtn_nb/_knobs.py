import os
def K(name, default):
    return eval(os.environ["K_" + name]) if "K_" + name in os.environ else default
