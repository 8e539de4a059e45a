"""The stub's dialect "gsm-08.08": GSM 08.08 v5.12.0 as written. See docs/strict-stub.md.

    receiver.py     checks each message with coding.py and requests.py, and answers an error
    supervision.py  blocks, resets and changes circuits
    sccp.py         puts a first answer into CC or CREF

The other modules extend the default dialect's classes where the text differs from osmo-bsc, or
leaves a choice. Section numbers without a document are those of GSM 08.08.
"""
