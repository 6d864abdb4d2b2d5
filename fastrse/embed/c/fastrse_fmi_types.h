/* The few FMI 2.0 types that the unit uses, for a build without the standard's headers. */
#include <stddef.h>

#if defined(_WIN32) || defined(__CYGWIN__)
#define FMI_EXPORT __declspec(dllexport)
#else
#define FMI_EXPORT
#endif

typedef void *fmi2Component, *fmi2FMUstate;
typedef unsigned int fmi2ValueReference;
typedef double fmi2Real;
typedef int fmi2Integer, fmi2Boolean;
typedef const char *fmi2String;
typedef char fmi2Byte;

typedef enum { fmi2OK = 0, fmi2Discard = 2, fmi2Error = 3 } fmi2Status;
typedef enum { fmi2CoSimulation = 1 } fmi2Type;
typedef enum { fmi2LastSuccessfulTime = 2, fmi2Terminated = 3 } fmi2StatusKind;

typedef struct {
    void (*logger)(void *, fmi2String, fmi2Status, fmi2String, fmi2String, ...);
    void (*unused[3])(void); /* two for memory, one for asynchronous steps */
    void *componentEnvironment;
} fmi2CallbackFunctions;
