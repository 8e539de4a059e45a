"""What a dispatcher may do (rules D2 to D4). Any dispatcher in the register may join a call."""

from msc.anchor.rules.decision import Decision, Rights, accept, refuse


def start(name: str, rights: Rights) -> Decision:
    if "start" in rights:
        return accept("D2", "a dispatcher started the call")
    return refuse("D2", f"{name} has no right to start this call")


def speak(is_broadcast: bool, is_caller: bool) -> Decision:
    if is_broadcast and not is_caller:
        return refuse("B1", "in a broadcast call only the caller speaks")
    return accept("D3", "the dispatcher began to speak")


def terminate(is_caller: bool, rights: Rights) -> Decision:
    """Decide on the termination sequence of DTMF digits (TS 43.068 §11.3.2.2)."""
    if is_caller:
        return accept("D4", "the dispatcher started this call, and so may end it")
    if "end" in rights:
        return accept("D4", "the dispatcher has the right to end this call")
    return refuse("D4", "the dispatcher has no right to end this call")
