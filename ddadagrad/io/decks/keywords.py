"""The keywords, parameters and elements that a deck may have. Anything else is refused by name."""

import re
from collections.abc import Sequence

from ddadagrad.io.decks.findings import Findings
from ddadagrad.io.meshes.deck_syntax import Card, real_in

# These cannot change the static answer of an isotropic solid, whatever their parameters.
_IGNORED = {
    *("HEADING", "PREPRINT", "PRINT", "MONITOR", "FILEFORMAT", "TIMEPOINTS", "OUTPUT"),
    *("NODEPRINT", "NODEFILE", "NODEOUTPUT", "ELPRINT", "ELFILE", "ELEMENTOUTPUT", "FACEPRINT"),
    *("CONTACTPRINT", "CONTACTFILE", "CONTACTOUTPUT", "SECTIONPRINT", "SECTIONFILE"),
    *("ENERGYPRINT", "ENERGYFILE", "ENERGYOUTPUT", "INTEGRATEDOUTPUT", "INCREMENTATIONOUTPUT"),
    *("CONTROLS", "SOLVERCONTROLS", "SECTIONCONTROLS", "HOURGLASSSTIFFNESS", "ORIENTATION"),
    *("CONDUCTIVITY", "SPECIFICHEAT", "ELECTRICALCONDUCTIVITY", "DAMPING", "PHYSICALCONSTANTS"),
    *("GAPCONDUCTANCE", "ENDPART", "ENDINSTANCE", "ENDASSEMBLY", "ENDSTEP"),
}
_OF_LOADS = "OP=NEW|MOD AMPLITUDE TIMEDELAY"
# The parameters of the other keywords, without blanks. Some may have only the values after "=".
_PARAMETERS = {
    "PART": "NAME",
    "ASSEMBLY": "NAME",
    "INSTANCE": "NAME PART",
    "SYSTEM": "",
    "NODE": "NSET SYSTEM INPUT",
    "ELEMENT": "TYPE ELSET INPUT",
    "NSET": "NSET ELSET GENERATE INSTANCE INTERNAL UNSORTED",
    "ELSET": "ELSET GENERATE INSTANCE INTERNAL UNSORTED",
    "SURFACE": "NAME TYPE=ELEMENT|NODE COMBINE=UNION INTERNAL",
    "MATERIAL": "NAME",
    "ELASTIC": "TYPE=ISO|ISOTROPIC",
    "HYPERELASTIC": "NEOHOOKE MOONEY-RIVLIN POLYNOMIAL REDUCEDPOLYNOMIAL N=1",
    "DENSITY": "",
    "EXPANSION": "TYPE=ISO ZERO",
    "SOLIDSECTION": "ELSET MATERIAL OFFSET CONTROLS ORIENTATION",
    "INITIALCONDITIONS": "TYPE=TEMPERATURE",
    "AMPLITUDE": "NAME DEFINITION=TABULAR TIME=STEPTIME|TOTALTIME VALUE=RELATIVE SHIFTX SHIFTY",
    "SURFACEINTERACTION": "NAME",
    "SURFACEBEHAVIOR": "PRESSURE-OVERCLOSURE=HARD|LINEAR|EXPONENTIAL|TABULAR PENALTY DIRECT "
    "AUGMENTEDLAGRANGE",
    "FRICTION": "SLIPTOLERANCE",
    "CONTACTPAIR": "INTERACTION ADJUST SMALLSLIDING TYPE=SURFACETOSURFACE|NODETOSURFACE|MORTAR|"
    "LINMORTAR|PGLINMORTAR",
    "TIE": "NAME POSITIONTOLERANCE ADJUST TYPE=SURFACETOSURFACE|NODETOSURFACE NOROTATION",
    "PRE-TENSIONSECTION": "SURFACE NODE",
    "RESTART": "WRITE FREQUENCY OVERLAY NUMBERINTERVAL TIMEMARKS",
    "STEP": "NAME NLGEOM=|YES|NO INC INCF AMPLITUDE=RAMP|STEP UNSYMM EXTRAPOLATION",
    "STATIC": "SOLVER DIRECT",
    "BOUNDARY": f"{_OF_LOADS} FIXED TYPE=DISPLACEMENT",
    "CLOAD": _OF_LOADS,
    "DLOAD": _OF_LOADS,
    "DSLOAD": _OF_LOADS,
    "TEMPERATURE": _OF_LOADS,
}
PRESSURE_LABEL, BODY_LABELS = "P[1-6]?", ("GRAV", "CENTRIF")
_LOADS = {"DLOAD": "|".join([PRESSURE_LABEL, *BODY_LABELS]), "DSLOAD": PRESSURE_LABEL}
_ELEMENT = re.compile(r"(C3D(?=4|8|10|20)|CP[ES](?=[3468])|CAX(?=[3468]))(4|8|10|20|3|6)([RHM]*)")
_PLANES = {"C3D": "strain", "CPE": "strain", "CPS": "stress", "CAX": "axisymmetric"}


def _not_applied(card: Card) -> list[str]:
    """Name the card's keyword if we do not apply it, or else such of its parameters."""
    if card.keyword not in _PARAMETERS:
        return [] if card.keyword in _IGNORED else [f"*{card.written}"]
    known, found = {word.partition("=")[0]: word for word in _PARAMETERS[card.keyword].split()}, []
    for name, value in card.parameters.items():
        _, is_limited, values = known.get(name, "").partition("=")
        if name not in known:
            found.append(f"*{card.written}, {card.spelled[name]}")
        elif is_limited and card.value(name) not in values.split("|"):
            found.append(f"*{card.written}, {card.spelled[name]}={value.upper()[:40]}")
    return found


def is_applied(card: Card) -> bool:
    """Say whether we apply a card with all its parameters, and so know what its data mean."""
    return not _not_applied(card)


def check_keywords(cards: Sequence[Card], findings: Findings) -> None:
    """Refuse the keywords, parameters and kinds of load that we do not apply."""
    for card in cards:
        for name in _not_applied(card):
            findings.refuse(name)
        with findings.reading(card):
            # Words among these data would be parameters, on a line that goes on.
            if card.keyword in ("STATIC", "SURFACEBEHAVIOR", "FRICTION"):
                table = [list(map(real_in, row)) for row in card.rows(1)]
                if card.keyword == "FRICTION" and any(row[0] for row in table):
                    findings.refuse("*FRICTION")
        for row in card.rows(2) if card.keyword in _LOADS else ():
            if not re.fullmatch(_LOADS[card.keyword], row[1].upper()):
                findings.refuse(f"*{card.written}: the load {row[1].upper()[:20]}")


def checked_plane(cards: Sequence[Card], findings: Findings) -> str | None:
    """Return the `plane` that the elements stand for, or None if they are refused."""
    names = dict.fromkeys(c.value("TYPE") for c in cards if c.keyword == "ELEMENT")
    families, orders, solids, refused = {}, {}, {}, len(findings.refusals)
    for name in names:
        found = _ELEMENT.fullmatch(name)
        family, nodes, variant = found.groups() if found else ("", "0", "")
        is_quadratic = int(nodes) > (8 if family == "C3D" else 4)
        # Plain first-order cells would lock where hybrid ones were chosen.
        if not found or (variant.strip("R") and not is_quadratic):
            findings.refuse(f"*ELEMENT, TYPE={name[:40]}")
            continue
        families[family], orders[is_quadratic] = name, name
        if family == "C3D":
            solids[nodes in ("4", "10")] = name
        if "R" in variant:
            stiffer = "" if is_quadratic else ", which is stiffer in bending"
            findings.note(f"{name} is integrated fully{stiffer}")
        if name.startswith(("CAX3", "CAX6")):
            findings.note(f"{name} has more quadrature points")
        if variant.strip("R"):
            findings.note(f"{name} is a plain displacement element")
    for mixed in families, orders, solids:
        if len(mixed) > 1:
            findings.refuse(f"*ELEMENT: {' and '.join(mixed.values())} in one model")
    if not names:
        findings.refuse("it has no *ELEMENT")
    return _PLANES[next(iter(families))] if len(findings.refusals) == refused else None
