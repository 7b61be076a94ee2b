"""What vendors call things. This file is data: to teach the reader a word, add it here."""

import re
import unicodedata

_UNACCENTED = str.maketrans("\u0142\u0131\u00f8\u0111", "liod")


def word(name: str) -> str:
    """A name's letters alone, in lower case, without accents or anything in brackets."""
    plain = unicodedata.normalize("NFKD", name.casefold()).translate(_UNACCENTED)
    return "".join(filter(str.isalpha, re.sub(r"\(.*\)|\[.*\]", "", plain)))


def _any(words: str) -> str:
    return f"(?:{'|'.join(map(word, words.split()))})"


_PRICE = _any(
    "price prices px prc pric preço precio prix preis prezzo prijs pris kurs koers cours fiyat "
    "fiyatı ár cena цена 价 價 价格 價格 価格 株価 가 가격"
)
_FILLER = f"(?:{_PRICE}|{_any('best nbbo dly daily de di du trade traded value usd eur 최종')})*"


def _price(words: str) -> str:
    return _FILLER + _any(words) + _FILLER


CLOSES = (
    "close closing cls closelast fechamento fecho schluss schlusskurs cierre clôture fermeture "
    "chiusura slot slotkoers stängning stängningskurs slutkurs sluttkurs lukkekurs zamknięcie "
    "zamknięcia závěr záró kapanış закрытие закрытия 收盘 收盤 終値 종가 đóngcửa penutupan"
)
# Patterns for the `word` of a header.
CLOSE = _price(CLOSES)
LAST = _price(
    "last ltp último última dernier letzter zuletzt laatste senaste ostatnio son последняя посл "
    "最新 现价 成交 約定値 現在値 현재가 terakhir"
)
BID = _price("bid bidclose geld achat compra denaro kupno 买一 买入 買気配 매수호가")
ASK = _price("ask offer ofr askclose brief vente venta venda lettera sprzedaż 卖一 卖出 売気配")
_ADJUSTED = _any("adj adjusted splitadjusted ajustado ajusté bereinigter 調整後 复权 前复权 수정")
ADJUSTED = f"{_ADJUSTED}{CLOSE}|{CLOSE}{_ADJUSTED}|{_ADJUSTED}{_PRICE}|수정주가"
PRICE = _price("mid midpoint settle settlement") + f"|{_FILLER}{_PRICE}"
#: The first of these that a file has is its price. Two patterns give the mid of two columns.
PREFERENCE = ((CLOSE,), (LAST,), (BID, ASK), (ADJUSTED,), (PRICE,))
OPEN = _price(
    "open opening opn abertura eröffnung eröffnungskurs apertura ouverture otwarcie açılış "
    "открытие 开盘 開盤 始値 시가"
)
VWAP = _price("vwap vw wap barvwap average avg")
_TRADED = _any(
    "trade traded trades last total ttl tot cum cumulative acc accumulated base share shares dly "
    "daily de"
)
#: The shares that traded, best first. Where a file has both of the first two, "volume" is money.
VOLUMES = tuple(
    f"{_TRADED}*{_any(words)}{_TRADED}*"
    for words in (
        "quantidade cantidad stück stücke",
        "volume vol v volumen volumi wolumen objem hacim объем объём 成交量 出来高 売買高 거래량",
        "size qty quantity trdqty trdqnty shares",
    )
)
#: The size of a trade, if no other header gives it. Beside bars it is money.
AMOUNT = _any("amount amt")
#: A column whose minus sign means that the price is a mid, as in CRSP.
SIGNED_MID = _any("prc dlyprc mthprc")
#: Headers of a vendor whose whole-number prices count billionths.
BILLIONTHS = _any("tsevent tsrecv")

_TIME = _any(
    "time date dates epoch unix stamp zeit datum hora heure data fecha czas tarih tijd дата время "
    "日期 时间 時間 日付 日時 時刻 年月日 일자 날짜 시간"
)
TIME = f".*{_TIME}.*|ts?|ts(?:event|recv)|(?:ms|sec|seconds)(?:ofday|.*midnight)?"
#: A header that says at which end of its time a bar is stamped.
STAMPED = {
    end: f"{_any('bar window period interval')}?{_TIME}*{_any(words)}{_TIME}*"
    for end, words in {"start": "start open begin", "end": "end close"}.items()
}
ONLY_TIME = f"(?:trade|trading|quote)?{_TIME}+"
OTHER_DATE = (
    _any(
        "expir expiry exdate xpry matur settle deliver lasttradingday verfall fällig vencim "
        "échéance scadenza wygaś экспир 到期 限月 満期 만기"
    ).join((".*", ".*"))
    + "|exp(?:date|dt)?"
)
ZONE = _any("timezone tz zeitzone fuseauhoraire 时区")
SYMBOL = _any(
    "symbol sym symroot symsuffix ticker tic instrument instrumentid pair ativo permno secid conid "
    "isin cusip ric figi security securityid tscode тикер 代码 股票代码 证券代码 "
    "コード 銘柄コード 종목코드"
)
SIDE_HEADER = ".*(?:side|aggressor|direction|maker|taker|buysell).*"
BOOK_SIDES = {"bid", "ask", "offer", "bids", "asks"}
SIDES = {*BOOK_SIDES, *"bsan1", "-1", "buy", "sell", "buyer", "seller", "true", "false"}
LEVEL = _any("level lvl depth pricelevel niveau nivel 档位")
#: Headers that only a file of changes to an order book has.
BOOK = _any("issnapshot updatetype")

#: Numbers that stand for "no price", beside runs of nines.
MARKERS = 0, -1, -66, -77, -88, 199999.99, 2**31 - 1, 2**32 - 1, 2**63 - 1, (2**63 - 1) / 1e9

MONTHS = tuple(
    tuple(map(word, names.split()))
    for names in (
        "january januar januari janvier enero janeiro gennaio styczeń stycznia января ocak",
        "february februar februari février febrero fevereiro febbraio luty lutego февраля şubat",
        "march märz mrz maart mrt mars marzo março marzec marca марта mart",
        "april avril abril aprile kwiecień kwietnia апреля nisan",
        "may mai mei mayo maio maggio maj maja мая май mayıs",
        "june juni juin junio junho giugno czerwiec czerwca июня haziran",
        "july juli juillet julio julho luglio lipiec lipca июля temmuz",
        "august augustus augusti août agosto sierpień sierpnia августа ağustos",
        "september septembre septiembre setembro settembre wrzesień września сентября eylül",
        "october oktober octobre octubre outubro ottobre październik października октября ekim",
        "november novembre noviembre novembro listopad listopada ноября kasım",
        "december dezember décembre diciembre dezembro dicembre grudzień grudnia декабря aralık",
    )
)

#: A region's short names, each with its hours east of UTC; None where that follows the season.
ZONES: dict[str, dict[str, float | None]] = {
    "UTC": {"Z": 0, "UTC": 0, "GMT": 0},
    "America/New_York": {"ET": None, "EASTERN": None, "YORK": None, "EST": -5, "EDT": -4},
    "America/Chicago": {"CT": None, "CHICAGO": None, "CDT": -5},
    "America/Denver": {"MST": -7, "MDT": -6},
    "America/Los_Angeles": {"PT": None, "PST": -8, "PDT": -7},
    "America/Sao_Paulo": {"BRT": -3},
    "Europe/London": {"LONDON": None, "BST": 1},
    "Europe/Berlin": {"CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2},
    "Europe/Athens": {"EET": 2, "EEST": 3},
    "Europe/Moscow": {"MSK": 3},
    "Asia/Hong_Kong": {"HKT": 8},
    "Asia/Shanghai": {"BEIJING": None},
    "Asia/Singapore": {"SGT": 8},
    "Asia/Seoul": {"KST": 9},
    "Asia/Tokyo": {"TOKYO": None, "JST": 9},
    "Australia/Sydney": {"AEST": 10, "AEDT": 11},
    "Pacific/Auckland": {"NZST": 12, "NZDT": 13},
    "Africa/Cairo": {},
    "America/Mexico_City": {},
    "America/Santiago": {},
    "Asia/Jerusalem": {},
}

#: Large exchanges' hours, or the parts around their lunch. They settle how long bars are stamped.
SESSIONS = (
    *("09:30-16:00", "08:00-16:30", "09:00-17:30", "09:15-15:30", "09:00-15:30", "10:00-16:00"),
    *("09:30-11:30", "13:00-15:00", "09:30-12:00", "13:00-16:00", "09:00-11:30", "12:30-15:30"),
    *("13:30-20:00", "14:30-21:00"),  # New York's, in UTC.
)

#: Encodings that are told from Windows-1252 by the words that they give the headers.
ENCODINGS = "gb18030", "cp932", "cp949", "big5", "cp1251", "cp1250", "cp1254"
