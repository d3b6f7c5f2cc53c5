/* A stand-in, written in the shape of Embedded Coder's output. Simulink did not generate it. */
#ifndef RTWTYPES_H
#define RTWTYPES_H

typedef double real_T;
typedef unsigned char boolean_T;

#endif
