"""Loads a dataset's folder as a user of pandas would: `peer_to_sql.py FOLDER URL`."""

import sys

import pandas
import sqlalchemy

folder, url = sys.argv[1:]
frame = pandas.read_parquet(folder)
frame.to_sql("by_pandas", sqlalchemy.create_engine(url), index=False, chunksize=10_000)
