from worker import App, Context

app = App()


def reserve(order_id: int) -> str:
    print(f"reserved stock for order {order_id}", flush=True)
    return f"reservation-{order_id}"


@app.process(queue="orders")
def fulfil(ctx: Context, order: dict) -> str:
    return ctx.step(reserve, order["order_id"])
