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


class Fault(Exception):
    """Answer this request with a fault."""

    def __init__(self, code: int, message: str = "") -> None:
        self.code = code
        self.title, self.element = _KINDS.get(code, _KINDS[9999])
        self.message = message or self.title
        super().__init__(f"{code}: {self.message}")

    def xml(self, path: str, transaction_id: str) -> str:
        # Faults passed on from a back-end system come in the newer namespace.
        namespace = f"{FAULTS}/v2" if self.code == 4001 else FAULTS
        return (
            f'<soapenv:Envelope xmlns:soapenv="{SOAP}"><soapenv:Body><soapenv:Fault>'
            f"<faultcode>Server.{self.code}</faultcode><faultstring>{self.title}</faultstring>"
            f'<faultactor>02</faultactor><detail><flt:{self.element} xmlns:flt="{namespace}">'
            f"<flt:errorCode>{self.code}</flt:errorCode>"
            f"<flt:message>{escape(self.message)}</flt:message><flt:uri>{escape(path)}</flt:uri>"
            f"<flt:transactionId>{transaction_id}</flt:transactionId></flt:{self.element}>"
            "</detail></soapenv:Fault></soapenv:Body></soapenv:Envelope>"
        )


def not_represented(profile: object) -> Fault:
    return Fault(2001, f"O usuário não representa o codigoPerfilAgente {profile}")
