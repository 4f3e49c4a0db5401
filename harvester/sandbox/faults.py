"""SOAP faults, as the platform words them."""

from xml.sax.saxutils import escape

from harvester.sandbox.namespaces import FAULTS, SOAP

# Code: the fault string and the detail element.
_KINDS = {
    1001: ("Serviço indisponível", "unexpectedTechnicalFault"),
    2001: ("Acesso Negado", "securityFault"),
    2002: ("XML invalido", "unexpectedSchemaFault"),
    2003: ("Limite de requisições excedido", "securityFault"),
    3001: ("Dados não encontrados", "noDataFoundFault"),
    3002: ("Dados em processamento", "invalidParametersFault"),
    3006: ("Parâmetros Inválidos", "invalidParametersFault"),
    3007: ("Erro na obtenção dos dados", "invalidParametersFault"),
    4001: ("Erro retornado pelo legado", "noDataFoundFault"),  # the same element as 3001
    9999: ("Erro inesperado", "invalidParametersFault"),
}
CODES = tuple(_KINDS)


def _envelope(fault: str) -> str:
    return (
        f'<soapenv:Envelope xmlns:soapenv="{SOAP}"><soapenv:Body><soapenv:Fault>{fault}'
        "</soapenv:Fault></soapenv:Body></soapenv:Envelope>"
    )


class Fault(Exception):
    """Answer this request with a fault. One with no code is the gateway's, and has no detail."""

    def __init__(self, code: int | None, message: str = "") -> None:
        self.code = code
        self.title, self.element = _KINDS.get(code or 9999, _KINDS[9999])
        self.message = message or self.title
        super().__init__(f"{code}: {self.message}")

    def xml(self, path: str, transaction_id: str) -> str:
        if self.code is None:
            text = f"<faultstring>Rejected: {escape(self.message)}</faultstring>"
            return _envelope(f"<faultcode>soapenv:Client</faultcode>{text}")
        # Faults passed on from a back-end system come in the newer namespace.
        namespace = f"{FAULTS}/v2" if self.code == 4001 else FAULTS
        return _envelope(
            f"<faultcode>Server.{self.code}</faultcode><faultstring>{self.title}</faultstring>"
            f'<faultactor>02</faultactor><detail><flt:{self.element} xmlns:flt="{namespace}">'
            f"<flt:errorCode>{self.code}</flt:errorCode>"
            f"<flt:message>{escape(self.message)}</flt:message><flt:uri>{escape(path)}</flt:uri>"
            f"<flt:transactionId>{transaction_id}</flt:transactionId></flt:{self.element}>"
            "</detail>"
        )
