_target_: tests.cli.toy.Counting
