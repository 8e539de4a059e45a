"""Random damage to octets."""


def damaged(data, random, start=0):
    data = bytearray(data)
    for _ in range(random.randint(1, 3)):
        if len(data) > start:
            at = random.randrange(start, len(data))
            data[at] = random.choice(
                [0, 1, 0x80, 0xFF, data[at] ^ 1 << random.randrange(8), random.randrange(256)]
            )
    return bytes(data)
