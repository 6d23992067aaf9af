/* The two-branch example as a dynamic model, for FMI 2 and FMI 3 co-simulation. Everything is in SI units.
   Each outlet follows its steady value with a first-order lag, after a dead time. */
#include <math.h>
#include <stdlib.h>

#include "fmi2Functions.h"
#include "fmi3Functions.h"

enum { VALVE, FEED_T, FEED_C, H1_T, H2_T, UA1, UA2, LAG, DEAD_TIME, FAULT, E1_COLD, E2_COLD, E1_HOT, E2_HOT, OUTLET, DUTY, RISE, COUNT };
enum { SOUND, OSCILLATES, FAILS, ENDS, GIVES_NAN, HANGS };

typedef struct {
    double x[COUNT];
    fmi2CallbackLogger log2;
    fmi3LogMessageCallback log3;
} Model;

static Model *create(void) {
    Model *m = malloc(sizeof(Model));
    *m = (Model){{0.35, 333.15, 100e3, 393.15, 413.15, 50e3, 80e3, 40, 0, SOUND, 300, 300, 300, 300, 300, 0, 0}};
    return m;
}

/* Counterflow, by effectiveness and NTU. */
static double duty(double ua, double hot, double cold, double difference) {
    double least = fmin(hot, cold), ratio = least / fmax(hot, cold), ntu = ua / least, decay = exp(-ntu * (1 - ratio));
    if (least <= 0) return 0;
    return (ratio > 1 - 1e-9 ? ntu / (1 + ntu) : (1 - decay) / (1 - ratio * decay)) * least * difference;
}

static void advance(double *x, double time, double step) {
    double a = x[VALVE] * x[FEED_C], b = x[FEED_C] - a, share = 1 - exp(-step / x[LAG]);
    double q1 = duty(x[UA1], 30e3, a, x[H1_T] - x[FEED_T]), q2 = duty(x[UA2], 50e3, b, x[H2_T] - x[FEED_T]);
    double steady[] = {a > 0 ? x[FEED_T] + q1 / a : x[H1_T], b > 0 ? x[FEED_T] + q2 / b : x[H2_T], x[H1_T] - q1 / 30e3, x[H2_T] - q2 / 50e3};
    while (*(volatile double *)&x[FAULT] == HANGS) {}
    if (time < x[DEAD_TIME]) return;
    for (int i = 0; i < 4; i++) x[E1_COLD + i] += share * (steady[i] - x[E1_COLD + i]);
    x[OUTLET] = x[VALVE] * x[E1_COLD] + (1 - x[VALVE]) * x[E2_COLD];
    if (x[FAULT] == OSCILLATES) x[OUTLET] += 0.1 * sin(2 * M_PI * (time + step) / 100);
    x[RISE] = x[OUTLET] - x[FEED_T];
    x[DUTY] = x[FAULT] == GIVES_NAN ? NAN : x[FEED_C] * x[RISE];
}

#define X (((Model *)m)->x)
#define EACH for (size_t i = 0; i < n; i++)

fmi2Component fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String resources, const fmi2CallbackFunctions *calls, fmi2Boolean visible, fmi2Boolean logging) {
    Model *m = create();
    m->log2 = calls->logger;
    return m;
}
void fmi2FreeInstance(fmi2Component m) { free(m); }
fmi2Status fmi2SetupExperiment(fmi2Component m, fmi2Boolean has, fmi2Real tolerance, fmi2Real start, fmi2Boolean ends, fmi2Real stop) { return fmi2OK; }
fmi2Status fmi2EnterInitializationMode(fmi2Component m) { return fmi2OK; }
fmi2Status fmi2ExitInitializationMode(fmi2Component m) { return fmi2OK; }
fmi2Status fmi2Terminate(fmi2Component m) { return fmi2OK; }
fmi2Status fmi2GetReal(fmi2Component m, const fmi2ValueReference at[], size_t n, fmi2Real v[]) { EACH v[i] = X[at[i]]; return fmi2OK; }
fmi2Status fmi2SetReal(fmi2Component m, const fmi2ValueReference at[], size_t n, const fmi2Real v[]) { EACH X[at[i]] = v[i]; return fmi2OK; }
fmi2Status fmi2DoStep(fmi2Component m, fmi2Real time, fmi2Real step, fmi2Boolean last) {
    if (X[FAULT] == ENDS) return fmi2Discard;
    if (X[FAULT] == FAILS) return ((Model *)m)->log2(NULL, "branches", fmi2Error, "error", "the medium froze"), fmi2Error;
    advance(X, time, step);
    return fmi2OK;
}

fmi3Instance fmi3InstantiateCoSimulation(fmi3String name, fmi3String token, fmi3String resources, fmi3Boolean visible, fmi3Boolean logging, fmi3Boolean events, fmi3Boolean early, const fmi3ValueReference required[], size_t n, fmi3InstanceEnvironment environment, fmi3LogMessageCallback log, fmi3IntermediateUpdateCallback update) {
    Model *m = create();
    m->log3 = log;
    return m;
}
void fmi3FreeInstance(fmi3Instance m) { free(m); }
fmi3Status fmi3EnterInitializationMode(fmi3Instance m, fmi3Boolean has, fmi3Float64 tolerance, fmi3Float64 start, fmi3Boolean ends, fmi3Float64 stop) { return fmi3OK; }
fmi3Status fmi3ExitInitializationMode(fmi3Instance m) { return fmi3OK; }
fmi3Status fmi3Terminate(fmi3Instance m) { return fmi3OK; }
fmi3Status fmi3GetFloat64(fmi3Instance m, const fmi3ValueReference at[], size_t n, fmi3Float64 v[], size_t count) { EACH v[i] = X[at[i]]; return fmi3OK; }
fmi3Status fmi3SetFloat64(fmi3Instance m, const fmi3ValueReference at[], size_t n, const fmi3Float64 v[], size_t count) { EACH X[at[i]] = v[i]; return fmi3OK; }
fmi3Status fmi3DoStep(fmi3Instance m, fmi3Float64 time, fmi3Float64 step, fmi3Boolean last, fmi3Boolean *event, fmi3Boolean *terminate, fmi3Boolean *early, fmi3Float64 *reached) {
    if (X[FAULT] == FAILS) return ((Model *)m)->log3(NULL, fmi3Error, "error", "the medium froze"), fmi3Error;
    advance(X, time, step);
    *event = *early = fmi3False;
    *terminate = X[FAULT] == ENDS;
    *reached = time + step;
    return fmi3OK;
}
