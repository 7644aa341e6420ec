"""What a type checker tells a user: each line that ends in `# wrong` is an error, and no other."""

import re
import subprocess
import sys

import pytest

from tests.support.stack import ROOT

PROGRAM = """
from dataclasses import dataclass
from typing import Any, assert_type
from sqlalchemy import Connection, Engine
from sqlalchemy.ext.asyncio import AsyncConnection, AsyncEngine
from worker import App, AsyncClient, AsyncContext, Client, Context, Handle

app = App()

@dataclass
class Order:
    id: int

@app.process
def plain(ctx: Context, order: Order) -> str: ...
@app.process(queue="q")
async def awaited(ctx: AsyncContext, order: Order) -> int: ...
@app.process
def loose(ctx: Context, body: Any) -> None: ...
def insert(connection: Connection, order: Order, note: str = "") -> int: ...
async def insert_async(connection: AsyncConnection, order: Order) -> int: ...
def create(order: Order) -> str: ...

def in_process(ctx: Context, engine: Engine, async_engine: AsyncEngine) -> None:
    assert_type(ctx.spawn(plain, Order(1)).result(), str)
    assert_type(ctx.spawn(awaited, {"id": 1}).result(), int)
    ctx.spawn(loose, 7)
    ctx.spawn("plain", 7)
    ctx.spawn(plain, 7)  # wrong
    ctx.spawn(awaited, "order")  # wrong
    assert_type(ctx.transaction(engine, insert, Order(1)), int)
    assert_type(ctx.transaction(engine, insert, Order(1), "note", duplicate_key=1), int)
    assert_type(ctx.transaction(async_engine, insert_async, Order(1)), int)
    assert_type(ctx.transaction("default", create, Order(1)), str)
    ctx.transaction(engine, insert, 7)  # wrong
    ctx.transaction(engine, insert)  # wrong
    ctx.transaction("default", create, 7)  # wrong
    ctx.transaction("default", insert, Order(1))  # wrong
    assert_type(ctx.receive("paid", expect=Order), Order)
    assert_type(ctx.request("q", 1, expect=list[Order], priority=1), list[Order])
    assert_type(ctx.receive("paid"), Any)
    ctx.receive("paid", expect=Order | None)

async def in_async(ctx: AsyncContext, client: Client, other: AsyncClient, engine: Engine) -> None:
    assert_type(await ctx.receive("paid", expect=Order), Order)
    assert_type(await ctx.transaction(engine, insert, Order(1)), int)
    await ctx.transaction(engine, insert, 7)  # wrong
    await ctx.spawn(plain, 7)  # wrong
    assert_type(client.start(plain, Order(1)), Handle[str])
    assert_type(await client.start_async(awaited, {"id": 1}), Handle[int])
    assert_type(await (await other.start(awaited, Order(1))).result(), int)
    client.start("plain", 7)
    client.start(plain, 7)  # wrong
    await client.start_async(plain, [1])  # wrong
    await other.start(awaited, 7)  # wrong
    ctx.step(create, Order(1))  # wrong
"""


@pytest.mark.slow
@pytest.mark.timeout(300)
def test_mypy_finds_the_wrong_payloads_and_no_right_one(tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)
    command = [sys.executable, "-m", "mypy", "--disable-error-code=empty-body", tmp_path / "program.py"]
    output = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    wrong = {number for number, line in enumerate(PROGRAM.split("\n"), 1) if line.endswith("# wrong")}
    assert set(map(int, re.findall(r"program.py:(\d+): error", output))) == wrong, output
