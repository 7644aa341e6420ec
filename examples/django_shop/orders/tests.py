"""Run `python manage.py test`."""

from django.test import TransactionTestCase
from project.tasks import app

from orders.models import Payment
from orders.processes import pay
from worker.testing import Kit


class PayingTests(TransactionTestCase):  # not TestCase, whose transaction the steps' threads cannot see
    def setUp(self):
        self.kit = self.enterContext(Kit(app))

    def payments(self):
        return list(Payment.objects.values_list("reference", "cents", "has_receipt"))

    def test_a_repeated_request_pays_once(self):
        answers = [self.client.post("/orders/A1", {"cents": 500}).json() for _ in range(2)]
        assert [each["created"] for each in answers] == [True, False]
        assert [each.status() for each in self.kit.instances()] == ["completed"]
        assert self.payments() == [("A1", 500, True)]

    def test_no_crash_books_twice(self):
        self.kit.crash_test(
            lambda: self.kit.send(pay, {"reference": "A2", "cents": 700}),
            reset=lambda: Payment.objects.all().delete(),
            check=lambda: self.assertEqual(self.payments(), [("A2", 700, True)]),
        )
