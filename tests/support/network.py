"""What stands between a desk and the service: gateways and proxies, all on loopback."""

import http.client
import http.server
import select
import socket
import socketserver
import ssl
import threading
from contextlib import contextmanager, suppress


@contextmanager
def serving(handler, tls=None):
    """Gives the port."""

    class Server(socketserver.ThreadingTCPServer):
        daemon_threads = True

        def finish_request(self, connection, address):
            with suppress(OSError):
                wrapped = tls.wrap_socket(connection, server_side=True) if tls else connection
                with wrapped:
                    handler(wrapped, address, self)

    with Server(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.005], daemon=True).start()
        try:
            yield server.server_address[1]
        finally:
            server.shutdown()


def answering(reply, heard=None):
    """A handler that gives these bytes to whatever it is sent."""

    def handle(connection, *_):
        (heard if heard is not None else []).append(connection.recv(65536))
        connection.sendall(reply)

    return handle


def tunnel(port, heard):
    """A proxy that leads to that port, whatever it is asked for."""

    def handle(client, *_):
        answering(b"HTTP/1.1 200 OK\r\n\r\n", heard)(client)
        with socket.create_connection(("127.0.0.1", port)) as server:
            while data := (ready := select.select([client, server], [], [])[0][0]).recv(65536):
                (server if ready is client else client).sendall(data)

    return handle


def gateway(sandbox, headers=(), admits=lambda connection: True):
    """A handler that relays to the sandbox, and adds headers to the replies."""

    class Relay(http.server.BaseHTTPRequestHandler):
        def log_message(self, *_):
            pass

        def do_POST(self):
            request = self.rfile.read(int(self.headers["Content-Length"]))
            status, body = self.relayed(request) if admits(self.connection) else (403, b"")
            self.send_response(status)
            for header in (*headers, ("Content-Length", len(body))):
                self.send_header(*header)
            self.end_headers()
            self.wfile.write(body)

        def relayed(self, request):
            tls = sandbox.certificates.client_context()
            back = http.client.HTTPSConnection("127.0.0.1", sandbox.port, context=tls)
            kept = {name: self.headers[name] for name in ("SOAPAction", "Content-Type")}
            back.request("POST", self.path, request, kept)
            reply = back.getresponse()
            return reply.status, reply.read()

    return Relay


def shows_certificate_when_asked(connection):
    connection.verify_client_post_handshake()
    connection.do_handshake()
    connection.settimeout(0.01)
    for _ in range(500):
        with suppress(TimeoutError, ssl.SSLWantReadError):
            connection.recv(1)
        with suppress(ValueError):
            if connection.getpeercert():
                connection.settimeout(None)
                return True
    return False
