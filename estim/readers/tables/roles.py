"""The usual headers of a table of histories, in English, French, Spanish and Portuguese."""

from estim.readers.tables.dates import DATE_WORDS, DAY, MONTH
from estim.readers.tables.table import YEAR, Role

_ID = r"id|no|nr|number|code|numero|codigo"
_ANIMAL = (
    r"animal|individual|indiv|ind|bird|female|tag|ring|band|collar"
    r"|individu|individuo|bague|anillo|anilha|femelle|hembra|femea"
)
_STUDY = r"study|census|survey|sighting|capture|obs|observation"
HISTORY_ROLES = {
    "animal": Role(
        rf"({_ANIMAL})(_?({_ID}))?|({_ID})_(d[eoua]l?_)?({_ANIMAL})",
        r"id|name|mark|nom|nombre|nome|identifiant|identificador",
    ),
    "year": YEAR._replace(
        fallback=rf"({_STUDY})_year|year_seen|occasion|ocasion|ocasiao|session|season|saison|temporada|time"
    ),
    "month": MONTH,
    "day": DAY,
    "date": Role(
        rf"{DATE_WORDS}|({DATE_WORDS})_(yyyy|dd|mm|jj)\w+",
        rf"({_STUDY})_date|date_seen|date_?time|timestamp|({DATE_WORDS})_d[ea]?_(capture|captura|observation|observacion|observacao)",
    ),
    "state": Role(r"(life_)?(state|stage)|stratum|strata|stade|etat|estado|estadio|estagio|etapa"),
    "history": Role(r"ch|((capture|encounter)_)?histor(y|ies)|histoire|historia|historico"),
    "frequency": Role(r"freq|frequency|frequence|frecuencia|frequencia"),
    "birth_year": Role(
        r"birth_year|year_of_birth|year_born|yob|born|annee_(de_)?naissance|ano_(de_)?nas?cimi?ento"
    ),
    "bred": Role(
        r"bred|breeding|reproduced|gave_birth|infant|offspring|reproduction|reproduccion|reproducao|cria"
    ),
}
