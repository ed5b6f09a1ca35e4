class Background:
    pass


def read_backgrounds(a, b):
    return ()
