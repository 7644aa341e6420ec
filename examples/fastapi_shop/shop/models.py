from pydantic import BaseModel, PositiveInt


class Order(BaseModel):
    id: str
    cents: PositiveInt


class Approval(BaseModel):
    approved: bool
