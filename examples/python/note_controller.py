#!/usr/bin/python3
"""Keeps a file for each Note, and removes it before the Note goes. notes.yaml defines the kind, and runs this.

    note_controller.py unix:/var/lib/kedge/run/kedge.sock FOLDER

docs/api.md shows how to generate the modules that this imports.
"""
import os
import pathlib
import sys
import time

import grpc
from kedge.v1 import controller_service_pb2 as writes, controller_service_pb2_grpc
from kedge.v1 import object_pb2, object_service_pb2 as reads, object_service_pb2_grpc

FINALIZER = "example.org/remove-file"
OPTIONS = [("grpc.enable_http_proxy", 0), ("grpc.default_authority", "localhost")]


def reconcile(controllers, folder, note):
    """Each step can be repeated, as this may be killed between any two."""
    meta = note.metadata
    which = {"ref": object_pb2.ObjectRef(kind="Note", namespace=meta.namespace, name=meta.name), "uid": meta.uid}
    file = folder / f"{meta.namespace}_{meta.name}.txt"
    draft = file.with_suffix(".new")
    if meta.deletion_timestamp:
        for path in (draft, file):
            path.unlink(missing_ok=True)
        controllers.UpdateFinalizers(writes.UpdateFinalizersRequest(remove=[FINALIZER], **which))
        return
    # First, so that no deletion can leave the file behind.
    controllers.UpdateFinalizers(writes.UpdateFinalizersRequest(add=[FINALIZER], **which))
    if not file.is_file() or file.read_text() != note.spec["text"]:
        draft.write_text(note.spec["text"])
        os.replace(draft, file)
    report(controllers, note, writes.PHASE_READY, "Written", f"It is in {file}.")


def report(controllers, note, phase, reason, message):
    meta = note.metadata
    ref = object_pb2.ObjectRef(kind="Note", namespace=meta.namespace, name=meta.name)
    found = writes.Report(phase=phase, reason=reason, message=message, observed_generation=meta.generation)
    controllers.WriteStatus(writes.WriteStatusRequest(ref=ref, uid=meta.uid, report=found))


def follow(channel, folder):
    """A watch begins with every Note that exists, so nothing is missed between two of them."""
    objects = object_service_pb2_grpc.ObjectServiceStub(channel)
    controllers = controller_service_pb2_grpc.ControllerServiceStub(channel)
    # The deadline brings a new list every minute, which mends files that were changed by hand.
    for response in objects.Watch(reads.WatchRequest(filter=object_pb2.Filter(kind="Note")), timeout=60):
        for change in response.changes:
            try:
                if change.type != reads.CHANGE_TYPE_DELETED:
                    reconcile(controllers, folder, change.object)
            except (OSError, UnicodeError) as error:
                report(controllers, change.object, writes.PHASE_STALLED, "Failed", f"{error}.")


def main(address, folder):
    while True:
        try:
            with grpc.insecure_channel(address, OPTIONS) as channel:
                follow(channel, pathlib.Path(folder))
        except grpc.RpcError as error:
            if error.code() != grpc.StatusCode.DEADLINE_EXCEEDED:
                print(error.details(), flush=True)
                time.sleep(1)


if __name__ == "__main__":
    main(*sys.argv[1:])
