"""MPI ranks as the hosts of subproblems."""

from __future__ import annotations

from .host import Host, Order, Reply
from .mail import Mail
from .worker import packed


class Ranks:
    """Rank 0's `Crew`. It is host 0 itself, and does its share while the others do theirs."""

    mortal = False

    def __init__(self, home: Host, mail: Mail) -> None:
        self._home, self._mail, self.size = home, mail, mail.size
        self._own: Order | None = None

    def send(self, number: int, order: Order) -> None:
        """Give a rank an order."""
        if number == 0:
            self._own = order
        else:
            self._mail.send([number], "order", order)

    def receive(self) -> tuple[int, Reply]:
        """Do this rank's order, or else wait for another's."""
        if self._own is None:
            rank, _, reply = self._mail.receive("reply")
            return rank, reply
        self._mail.deliver()
        order, self._own = self._own, None
        return 0, self._home.serve(order, self._mail.name)


def answer(mail: Mail, host: Host, order: Order) -> None:
    """Carry out rank 0's order."""
    mail.send_bytes([0], "reply", packed(host.serve(order, mail.name), mail.name))
