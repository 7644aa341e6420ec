import bank
from shop import app


def test_a_large_order_waits_for_approval(worker_kit):
    kit = worker_kit(app)
    order = kit.send("orders", {"order_id": 1, "amount": 5000})
    order.wait_until_waiting("approval")
    kit.send_callback(order, "approval", True, correlation_id=1)
    assert order.result() == "packed"


def test_it_is_refused_after_three_days(worker_kit):
    order = worker_kit(app).send("orders", {"order_id": 1, "amount": 5000})
    order.skip_timer()
    assert order.result() == "refused"


def test_no_crash_charges_twice(worker_kit):
    kit = worker_kit(app)

    def scenario():
        assert kit.send("orders", {"order_id": 1, "amount": 30}).result() == "packed"

    def check():
        assert list(bank.charges.values()) == [30]

    kit.crash_test(scenario, reset=bank.charges.clear, check=check)
