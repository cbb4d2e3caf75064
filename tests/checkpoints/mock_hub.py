"""A Hub of our own on the loopback interface, for the real huggingface_hub client."""

import hashlib
import json
import re
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote

_LISTING = re.compile(r"/api/models/(?P<repo>.+?)(?:/revision/(?P<revision>[^/]+))?")
_FILE = re.compile(r"/(?P<repo>.+?)/resolve/(?P<revision>[^/]+)/(?P<name>.+)")


class MockHub(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.commits, self.moved, self.requests = {}, {}, []
        # Sees "GET /path", and may return (status, headers), "drop" or "cut".
        self.fault = lambda request: None

    def push(self, repo, files, branch="main"):
        files = {name: x.encode() if isinstance(x, str) else x for name, x in files.items()}
        commit = hashlib.sha1(repr((repo, files)).encode()).hexdigest()
        self.commits[repo, branch] = self.commits[repo, commit] = commit, files
        return commit

    def fail(self, pattern, answer, times=1000):
        left = iter(range(times))
        self.fault = lambda x: re.search(pattern, x) and next(left, None) is not None and answer


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        hub, path = self.server, self.path.partition("?")[0]
        hub.requests.append(request := f"{self.command} {path}")
        if (fault := hub.fault(request)) == "drop":
            return None
        if isinstance(fault, tuple):
            return self.answer(*fault)
        match = _LISTING.fullmatch(path) or _FILE.fullmatch(path)
        repo, revision = match["repo"], unquote(match["revision"] or "main")
        if repo in hub.moved:
            return self.answer(307, {"Location": path.replace(repo, hub.moved[repo], 1)})
        if (repo, revision) not in hub.commits:
            code = "RevisionNotFound" if (repo, "main") in hub.commits else "RepoNotFound"
            return self.answer(404, {"X-Error-Code": code})
        commit, files = hub.commits[repo, revision]
        if match.re is _LISTING:
            listing = {"id": repo, "sha": commit, "siblings": [{"rfilename": x} for x in files]}
            return self.answer(200, {}, json.dumps(listing).encode())
        if (body := files.get(unquote(match["name"]))) is None:
            return self.answer(404, {"X-Error-Code": "EntryNotFound", "X-Repo-Commit": commit})
        headers = {"ETag": f'"{hashlib.sha1(body).hexdigest()}"', "X-Repo-Commit": commit}
        return self.answer(200, headers, body, fault == "cut")

    do_HEAD = do_GET

    def answer(self, status, headers, body=b"", cut=False):
        self.send_response(status)
        for key, value in (headers | {"Content-Length": len(body)}).items():
            self.send_header(key, value)
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body[: len(body) // 2] if cut else body)

    def log_message(self, *arguments):
        pass
