"""Converts the answers of the nodes into the states that `expect NAME is ...` tests.

A state's `is` lists the words that hold of it, such as "listening" and "busy".
"""

from msc.control.operation import Json


def of_mobile(mobile: Json) -> Json:
    words = [mobile["status"], mobile["uplink"]]
    return mobile | {"is": list(filter(None, words)), "state": mobile["state"].lower()}


def of_call(call: Json) -> Json:
    word = "busy" if call["talker"] else "free"
    common = {"is": [word], "call": call["reference"], "emergency_mode": call["emergency_mode"]}
    return common | (call["talker"] or {})


def of_unseen_mobile(name: str, cell: str, calls: list[Json]) -> list[Json]:
    """Infer a real phone's states from the MSC: one for each call that is up in its cell."""
    states = []
    for call in calls:
        if any(area["cells"].get(cell) == "up" for area in call["areas"]):
            state = of_call(call)
            if state.get("subscriber") != name:
                states.append(state | {"is": [*state["is"], "listening"], "priority": "normal"})
            elif state["confirmed"] and state["channel"] != "unknown":
                states.append(state | {"is": ["talking", "busy"]})
    return states
