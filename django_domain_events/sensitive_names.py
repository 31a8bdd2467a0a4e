"""The default of the REDACT setting: the names whose values people are not shown."""

import re

#: The key under which the value of a secret type is stored. It is hidden whatever REDACT says.
SECRET_KEY = "$secret"

# Where a word starts and ends, in snake_case, kebab-case, camelCase and HTTPHeader alike.
_START = r"(?-i:(?<![A-Za-z])|(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]))"
_END = r"(?-i:(?![A-Za-z])|(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]))"

# These count wherever they stand, as in "csrfmiddlewaretoken". Only a few other words contain them.
_ANYWHERE = (
    r"pass(?:word|wd|phrase|code|port|hash)|secret(?!ary|aries|ariat|ion)|token(?!i[sz]er)|signature"
    r"|credential|authori[sz]ation|authentication|auth(?:id|key|code|header|data|info|hash|user)"
    r"|(?:api|private|access|master|encryption|ssh)key|key(?:id|value|pair|store|ring|chain|file|data|hash)"
    rf"|(?:(?<!dis)card|{_START}cc)[ _.-]?(?:number|num|no|code|exp(?:iry|iration|ires)?)s?{_END}"
    r"|(?:credit|debit)[ _.-]?card"
    r"|security[ _.-]?code|bypass[ _.-]?code|session[ _.-]?id"
)
# These count at the start of a word, as in "keytab" and "passwort", unless it is ordinary English.
_BEGINNINGS = (
    r"api(?!ary|aries|cal\b|ece)|o?auth(?!or|entic(?!ator))"
    r"|key(?!word|board|note|stone|stroke|press|pad|frame|up|down|ed|ing)"
    r"|pass(?!enger|ed|es|ing|iv|age|ion|able|through|thru)"
)
# These count at the end of a word, as in "sshkey", "dbpass" and "webapi", unless it is ordinary English.
_ENDINGS = (
    rf"(?<!{_START}mon)(?<!don)(?<!tur)(?<!{_START}[hj]oc)(?<!whis)(?<!hot)(?<!lac)(?<!turn)key"
    rf"|(?<!{_START}by)(?<!{_START}com)(?<!sur)(?<!tres)(?<!{_START}over)(?<!{_START}under)pass"
    r"|api|auth|cookie"
)
# These count only as a word of their own.
_WORDS = r"auth[nz]|pwd|pin|t?otp|jwt|bearer|sig|cvv|cvc|iban|ssn"
# These count only as the whole name, since "card_brand" and "pan_size" are harmless.
_NAMES = r"card|pan"

SENSITIVE_NAMES = re.compile(
    rf"{_ANYWHERE}|(?:{_ENDINGS})s?{_END}|{_START}(?:(?:{_WORDS})s?{_END}|{_BEGINNINGS})|^(?:{_NAMES})$",
    re.IGNORECASE,
)
