import subprocess
import sys

CODE = """
import sys
import edgets.cli.serve, edgets_runtime.server.run, edgets_runtime.server.metrics
import edgets_runtime.connectors.mqtt.source, edgets_runtime.connectors.mqtt.sink
from edgets_runtime.tasks import TASKS

for task in TASKS:
    __import__(f"edgets_runtime.tasks.{task}.runner")
print(sorted({"openpyxl", "pandas", "pyarrow", "torch", "xlrd"} & set(sys.modules)))
"""


def test_serving_any_task_imports_no_reader_of_tables():
    assert subprocess.check_output([sys.executable, "-c", CODE], text=True).strip() == "[]"
