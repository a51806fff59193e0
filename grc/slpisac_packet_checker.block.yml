id: slpisac_packet_checker
label: Packet Checker
category: '[SLP ISAC]'
flags:
- python

parameters:
- {id: user, label: User (from 0), dtype: int, default: '0'}

inputs:
- {id: packets, domain: message, optional: true}

asserts:
- ${ user >= 0 }

templates:
  imports: from gr_slpisac.blocks import PacketChecker
  make: PacketChecker(${user})

documentation: |-
  Checks a user's test packets, and counts them in its attributes good and corrupt.

file_format: 1
