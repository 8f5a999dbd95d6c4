"""EPICS base's own access security and CALC, as a child process: JSON in, JSON out."""

import ctypes
import json
import sys
from ctypes import POINTER, Structure, byref, c_char_p, c_double, c_int, c_short, c_ulong, c_void_p

from epicscorelibs.path import get_lib

LETTERS = "ABCDEFGHIJKLMNOPQRSTU"
com = ctypes.CDLL(get_lib("Com"))


# The layouts of asLib.h, as far as they are needed.
class List(Structure):
    _fields_ = (("first", c_void_p), ("last", c_void_p), ("count", c_int))


class Input(Structure):
    _fields_ = (
        *(("next", c_void_p), ("previous", c_void_p), ("pv", c_char_p)),
        *(("private", c_void_p), ("group", c_void_p), ("index", c_int)),
    )


class Group(Structure):
    _fields_ = (
        *(("node", c_void_p * 2), ("name", c_char_p)),
        *(("inputs", List), ("rules", List), ("members", List)),
        *(("values", POINTER(c_double)), ("bad", c_ulong), ("changed", c_ulong)),
    )


class Member(Structure):
    _fields_ = (("node", c_void_p * 2), ("group", POINTER(Group)))


class Client(Structure):
    _fields_ = (("pointers", c_void_p * 7), ("level", c_int), ("access", c_int), ("trap", c_int))


def inputs_of(group):
    address = group.inputs.first
    while address:
        each = Input.from_address(address)
        yield each
        address = each.next


def decisions(text, asg, clients, changes):
    """Each client's [access, trap], at first and after each change. None: the file is refused."""
    if com.asInitMem(text.encode(), None):
        return None
    name, member = asg.encode(), POINTER(Member)()
    assert com.asAddMember(byref(member), name) == 0
    group = member.contents.group.contents
    handles = []
    for level, user, address in clients:
        kept = (POINTER(Client)(), user.encode(), ctypes.create_string_buffer(address.encode()))
        assert com.asAddClient(byref(kept[0]), member, level, *kept[1:]) == 0
        handles.append(kept)

    def decide():
        com.asComputeAsg(byref(group))
        return [[client.contents.access, client.contents.trap] for client, *_ in handles]

    # An IOC's own monitors keep these masks in the same way.
    for each in inputs_of(group):
        group.bad |= 1 << each.index
    answers = [decide()]
    for pv, value in changes:
        for each in inputs_of(group):
            if each.pv.decode() == pv and value is None:
                group.bad |= 1 << each.index
            elif each.pv.decode() == pv:
                group.bad &= ~(1 << each.index)
                group.changed |= 1 << each.index
                group.values[each.index] = value
                decide()
        answers.append(decide())
    for client, *_ in handles:
        com.asRemoveClient(byref(client))
    com.asRemoveMember(byref(member))
    return answers


def calculate(text, values, previous):
    program = ctypes.create_string_buffer(10 * len(text) + 10)
    if com.postfix(text.encode(), program, byref(c_short())):
        return None
    result = c_double(previous)
    arguments = (c_double * len(LETTERS))(*(values.get(letter, 0) for letter in LETTERS))
    return None if com.calcPerform(arguments, byref(result), program) else result.value


if __name__ == "__main__":
    c_int.in_dll(com, "asCheckClientIP").value = 1
    function = {"decisions": decisions, "calculate": calculate}[sys.argv[1]]
    answers = [function(*question) for question in json.load(sys.stdin)]
    print("\n" + json.dumps(answers), flush=True)
