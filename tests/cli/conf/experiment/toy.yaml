# @package _global_
defaults:
  - override /model: toy
  - override /data: counting
task:
  _target_: tests.cli.toy.Onsets
