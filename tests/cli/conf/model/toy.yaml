_target_: tests.cli.toy.Toy
