"""Which keywords make the mesh, which would change it, and which leave it alone. Case and blanks do not count."""

from difflib import get_close_matches

_SET = "generate instance internal unsorted frequency"
# The keywords that are read, with all the parameters that they may have.
MESH = {
    "node": "input nset system",
    "element": "type elset input",
    "nset": f"nset elset input {_SET}",
    "elset": f"elset input {_SET}",
    "surface": "name type combine internal trim property maxratio nooffset nothick scalethick filletradius input",
    "part": "name",
    "assembly": "name",
    "instance": "name part",
    "include": "input",
    "endpart": "",
    "endassembly": "",
    "endinstance": "",
    "tie": "name tiednset adjust positiontolerance type norotation nothickness constraintratio cyclicsymmetry "
    "multistage fluidperiodic fluidcyclic",
}
# Of these, only a few parameters matter.
NOTED = {"userelement": "type nodes", "rigidbody": "elset pinnset tienset nset", "displaybody": "instance"}
# These make or move nodes and elements; ignoring one would give another mesh than Abaqus has.
UNSUPPORTED = ("system", "ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy", "import", "symmetricmodelgeneration")
# These join, part or move pieces of the body.
NOT_HONOURED = (
    *("contact", "contactpair", "equation", "mpc", "coupling", "kinematiccoupling", "distributingcoupling"),
    *("shelltosolidcoupling", "embeddedelement", "fastener", "pre-tensionsection", "cyclicsymmetrymodel"),
    *("modelchange", "enrichment", "debond", "imperfection", "adjust", "submodel", "rebar", "rebarlayer"),
)
# How the keywords start that give properties, sections, conditions and output.
_STEMS = """
    acoustic adaptive amplitude annea aqua asymmetric axial baseline basemotion beam boundary bulk cavity centroid
    cflux change clearance cload cohesive composite conductivity connector constraint contact controls correlation
    co-sim creep cyclic damage damping dashpot density depvar design dflux discrete distribut dload dsflux dsload
    dynamic elastic elbow elfile elprint elementoutput elementmatrix elementprogressive emissivity end energy eos
    euler event expansion failure fastener field file film filter fixedmass fluid foundation fracture frame friction
    frequency gap gasket heading heat hourglass impedance incident inelastic inertia initial integrated interface
    joint kinematic latent loadcase m1 m2 map mass material matrix membrane modal monitor motion nodal nodefile
    nodeoutput nodeprint nonstructural normal orientation output parameter periodic physical pipe plastic pressure
    preprint print psd radiat release restart retained rigidsurface rotary section select sfilm shear shell slide
    solid solution specific spectrum spring sradiate static step substructure surfacebehavior surfaceinteraction
    surfaceproperty surfacesection surfacesmoothing temperature time tracer transform transport transverse uel user
    valuesatinfinity variable viewfactor wave wind
"""
_HARMLESS = tuple(_STEMS.split())
_OPENING = ("material", "step", "surfaceinteraction", "connectorbehavior", "gasketbehavior", "fluidbehavior")


def word(text: str) -> str:
    return "".join(text.lower().split())


def in_full(text: str, known: list[str], least: int = 1) -> str:
    """A word may be cut short, so long as it can be only one of the known ones."""
    short = word(text)
    matches = [other for other in known if other.startswith(short) and len(short) >= least]
    return matches[0] if len(matches) == 1 and short not in known else short


def keyword_of(written: str) -> str:
    """In full. Of several that it could be, the one that the others only extend, or else one that is not ignored."""
    short = word(written)
    read = in_full(short, [*MESH, "userelement", "rigidbody"], 3)
    others = [each for each in (*UNSUPPORTED, *NOT_HONOURED, *NOTED) if each.startswith(short) and len(short) >= 3]
    if short in others or read in (*MESH, *NOTED):
        return short if short in others else read
    return others[0] if others else short


def opens_properties(keyword: str) -> bool:
    """Whatever follows such a keyword, up to the next one of the mesh, is a property or belongs to a step."""
    return len(keyword) >= 3 and any(each.startswith(keyword) for each in _OPENING)


def is_unknown(keyword: str, among_properties: bool) -> bool:
    """Whether it might make or name nodes or cells. Among properties, that is only a misspelt keyword of the mesh."""
    if keyword in (*MESH, *NOTED, *UNSUPPORTED, *NOT_HONOURED) or keyword.startswith(_HARMLESS):
        return False
    if len(keyword) >= 3 and any(each.startswith(keyword) for each in _HARMLESS):
        return False
    return not among_properties or bool(get_close_matches(keyword[:40], [*MESH, *UNSUPPORTED], 1, 0.8))
