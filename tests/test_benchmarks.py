from benchmarks.peers.turns import Round, Trouble, contest


def test_a_peer_s_trouble_is_told_in_its_row(capsys):
    def troubled(number):
        if number == 2:
            raise Trouble("it kept 4% of the keys")
        return Round(1)

    contest("", "", {"ours": lambda _: Round(6, 2.5), "a": troubled, "b": lambda _: Round(3)})
    ours, a, b = (line.split(" | ") for line in capsys.readouterr().out.splitlines()[-3:])
    assert (ours[4], a[2], b[3]) == ("2.5", "failed: it kept 4% of the keys", "2")
