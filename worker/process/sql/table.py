"""The table that has a row for each transaction."""

import sqlalchemy as sql
from sqlalchemy.dialects import mssql, mysql

# The types of MySQL and Oracle for `created_at` have no zone. Times are always given in UTC, and never
# compared with the server's clock, so that does no harm.
TABLE = sql.Table(
    "worker_transactions",
    sql.MetaData(),
    sql.Column("id", sql.String(64), primary_key=True),
    sql.Column("namespace", sql.String(64), nullable=False),
    sql.Column("instance_id", sql.String(160), nullable=False),
    sql.Column("restarts", sql.Integer, nullable=False),
    sql.Column("format", sql.SmallInteger, nullable=False),
    sql.Column(
        "outcome",
        sql.LargeBinary()
        .with_variant(mysql.LONGBLOB(), "mysql", "mariadb")
        .with_variant(mssql.VARBINARY("max"), "mssql"),  # type: ignore[no-untyped-call]
    ),
    sql.Column("created_at", sql.DateTime(timezone=True), nullable=False),
    mysql_engine="InnoDB",
    mariadb_engine="InnoDB",
)
