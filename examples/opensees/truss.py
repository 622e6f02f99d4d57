"""Three bars that meet at a loaded node, in steel that yields and hardens. N and mm."""

import math

import openseespy.opensees as ops

HEIGHT, AREA, MODULUS, HARDENING = 2000.0, 500.0, 210_000.0, 0.02
STEPS = 10
NODE = 4


def sag(load, middle_yield, side_yield):
    """How far the node sinks. OpenSees holds one model for the whole process, so this is not thread-safe."""
    ops.wipe()
    ops.model("basic", "-ndm", 2, "-ndf", 2)
    ops.node(NODE, 0.0, 0.0)
    for bar, (x, strength) in enumerate(
        [(-HEIGHT, side_yield), (0.0, middle_yield), (HEIGHT, side_yield)], 1
    ):
        ops.node(bar, x, HEIGHT)
        ops.fix(bar, 1, 1)
        ops.uniaxialMaterial("Steel01", bar, strength, MODULUS, HARDENING)
        ops.element("Truss", bar, bar, NODE, AREA, bar)

    ops.timeSeries("Linear", 1)
    ops.pattern("Plain", 1, 1)
    ops.load(NODE, 0.0, -load)

    ops.system("BandGeneral")
    ops.numberer("Plain")
    ops.constraints("Plain")
    ops.test("NormDispIncr", 1e-9, 20)
    ops.algorithm("Newton")
    ops.integrator("LoadControl", 1 / STEPS)
    ops.analysis("Static")
    # After a step that does not converge, OpenSees still gives a displacement: that of the last good step.
    return -ops.nodeDisp(NODE, 2) if ops.analyze(STEPS) == 0 else math.nan
