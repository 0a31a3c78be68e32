"""Look inside saved files, and change them."""

import io
import json
import zipfile

import numpy as np

MANIFEST = "survproc.json"


def members(file):
    with zipfile.ZipFile(file) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def packed(contents):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in contents.items():
            archive.writestr(zipfile.ZipInfo(name), content)
    return buffer.getvalue()


def unpacked_bytes(file):
    return b"".join(members(file).values())


def manifest(file):
    return json.loads(members(file)[MANIFEST])


def replace_text(path, old, new):
    contents = members(path)
    assert old.encode() in contents[MANIFEST]
    contents[MANIFEST] = contents[MANIFEST].replace(old.encode(), new.encode())
    path.write_bytes(packed(contents))


def places(tree, where=""):
    """Every value in a JSON tree, as its dotted path, its container and its key there."""
    for key in list(tree) if isinstance(tree, dict) else range(len(tree)):
        yield f"{where}.{key}", tree, key
        if isinstance(tree[key], dict | list):
            yield from places(tree[key], f"{where}.{key}")


def arrays(file):
    """The arrays of a file by their paths, each with the right shape but not always in order."""
    contents = members(file)
    found = {}
    for where, container, key in places(json.loads(contents[MANIFEST])):
        item = container[key]
        if isinstance(item, dict) and item.get("$") == "array":
            flat = np.frombuffer(contents[f"arrays/{item['number']}"], item["dtype"])
            found[where] = flat.reshape(item["shape"])
    return found
